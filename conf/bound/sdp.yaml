name: sdp
solver: SCS
# null: the user's cache folder.
cache: null
