/* Readiness, for a service manager. */
#pragma once

/* Tells systemd that the process is serving, if NOTIFY_SOCKET is set; see sd_notify(3). */
void ready_notify(void);
