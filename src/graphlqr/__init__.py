"""graphlqr"""
