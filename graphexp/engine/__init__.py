"""The numbers: networks, BP, snapshots, searches and audits. It knows no transport or view."""
