__version__ = "0.1.0"
from stochcore._formats import read, write
