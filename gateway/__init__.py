"""The service: site file, live state, control cycle, store, web, command line and studies."""
