"""From a user's preparation and a measurement setting to a circuit for the device.

Nothing here submits a job.
"""
