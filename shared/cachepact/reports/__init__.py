"""Self-contained HTML reports.

A builder turns a result into a ``Page`` of plain text, tables and charts, and ``write_report``
renders it. Builders never write markup, so users' text is escaped in one place. Reports are written
inside timed commands: only ``figures`` imports matplotlib, and every list is capped.
"""
