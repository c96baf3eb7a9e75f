"""Tells people of alarms, by e-mail, chat or pager.

`outbox` decides what one destination is owed and when, `messages` words it, and `delivery` hands it
to Apprise. `notifier` joins them to the alarms and the store.
"""
