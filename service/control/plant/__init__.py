"""How the plant is laid out and commanded: its supply paths, stations and level pairs."""
