name: open_loop
_target_: graphlqr.controllers.open_loop.OpenLoop
