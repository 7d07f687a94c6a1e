"""The whole climb to ridges and modes as one compiled loop, with the steps and leaps of the tensor path."""
