"""Tables for people, CSV files and ParaView."""
