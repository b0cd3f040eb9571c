"""How ``block`` and ``product`` choose their next bases from the fit so far."""
