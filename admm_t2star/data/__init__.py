"""The plain types that every layer passes around; no files."""
