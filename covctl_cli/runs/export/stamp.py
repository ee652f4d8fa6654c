"""The words that open every export, by which a later export knows that it may replace the file."""

STAMP = "Feedback policy exported by covctl"
