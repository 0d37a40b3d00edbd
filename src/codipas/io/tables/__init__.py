"""Tables, from text or from a workbook: their cells, numbers and labels."""
