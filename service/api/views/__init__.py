"""The service's values in the forms that the API answers with."""
