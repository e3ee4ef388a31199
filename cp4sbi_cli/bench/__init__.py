"""The paper's simulators, training and the experiment runner."""
