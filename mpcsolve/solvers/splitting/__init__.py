"""The horizon-splitting methods of chapter 3 of Deng's thesis, in forward time."""
