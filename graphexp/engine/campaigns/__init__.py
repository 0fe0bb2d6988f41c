"""Finds reviews that look coordinated, without labels. See docs/campaigns.md."""
