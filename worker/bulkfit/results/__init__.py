"""What fits are for: results, predictions, inversions, residuals and pictures.

Nothing here knows where the fits are kept. `keeper.Keeper` says what such a place must provide,
and `fitted.Fitted` is the view of one that every answer starts from.
"""
