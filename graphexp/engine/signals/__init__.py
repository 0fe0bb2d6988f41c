"""The tests that coordinated reviews fail. Campaigns are merged from their signals.

Each signal belongs to one product or one link, its *anchor*. A build searches every anchor, and a
live graph only those that events have touched. docs/campaigns.md gives the reasons for each test.
"""
