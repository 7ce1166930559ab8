"""From a problem and points to rows beyond collocation: balances over patches."""
