name: riccati
