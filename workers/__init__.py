"""Example tasks over the folder `sales/`: clean the exports, check the outcome, summarise it."""
