"""From the tables and files that users have to the arrays that the engine needs.

The rest of the package uses three modules:

``frame``
    `FunctionalDataFrame`, on ``reshaping``, ``recording`` and ``viewing``.
``reading``
    `read_csv`, on ``decoding`` and ``cells``.
``dataset``
    `prepare`, which checks a table (``layout``, ``cleaning``), parses the formula (``names``,
    ``formula``), carries the raw columns onto nodes (``sampling``, ``gaps``, ``nodes``, ``grid``)
    and evaluates the formula there (``design``). The result (``schema``, ``recipe``) repeats
    those steps on new data, and can be saved (``state``, ``indexes``).
"""
