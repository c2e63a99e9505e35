"""The method `feasible-interior` of Tits and others 2002."""
