"""The third stage of loading puts the rows in time order, as series with an interval and gaps."""
