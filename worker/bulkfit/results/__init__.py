"""What users do with fits: query them, evaluate them, and draw them.

Nothing here knows where the fits are kept. `query.provider.ResultProvider` says what such a place
must offer, and `query.result_set.ResultSet` wraps one. Everything else starts from a result set.
"""
