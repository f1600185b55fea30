/* The certificate authority of a folder that `sacache init` made:
 *
 *     DIR/authority/{cert,key}.pem        the authority; its key never leaves this machine
 *     DIR/tls/{ca,cert,key}.pem           for commands that are run from here
 *     DIR/hosts/HOST/cluster.yaml, tls/   what goes to /etc/sacache on HOST
 *
 * Keys are on the curve P-256. */
#pragma once

#include "common/options/setting.h"

/* --days, for a cli_group whose target is a uint64_t. */
extern const struct setting days_flag[];

/* Keeps an authority that is already there. */
bool authority_create(const char *dir, const char *cluster_name, struct error *error);

/* Fills the host's folder with a new key and certificate, and a copy of the cluster file. A NULL
 * host is DIR/tls, whose certificate only a client can use. */
bool authority_certify(const char *dir, const char *host, uint64_t days, struct error *error);
