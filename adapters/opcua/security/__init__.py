"""Certificates, logins, and the check of a server's certificate."""
