"""Rating predictors. They work on the indices of users and items, and know no ids."""
