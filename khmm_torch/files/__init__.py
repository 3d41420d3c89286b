"""Reading the tables that users have, and the command khmm-fit."""
