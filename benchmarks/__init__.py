"""Speed and accuracy beside the peers. Run the modules with python -m, from the checkout."""
