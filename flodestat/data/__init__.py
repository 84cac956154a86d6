"""From the tables and files that users have to the arrays that the engine needs."""
