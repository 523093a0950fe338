#!/bin/sh
# Run the scheduler, with TLS, and write its address to FOLDER/scheduler.json.
# HOST is this machine's address on the cluster's network; certificates.sh filled FOLDER.
set -eu
usage="usage: scheduler.sh HOST FOLDER [options of dask scheduler]"
host=${1:?$usage}
folder=${2:?$usage}
shift 2

# The dashboard has no password, so it stays on loopback: ssh -L 8787:127.0.0.1:8787 HOST
exec dask scheduler --host "$host" --protocol tls --port 8786 \
    --dashboard-address 127.0.0.1:8787 --scheduler-file "$folder/scheduler.json" \
    --tls-ca-file "$folder/ca.pem" --tls-cert "$folder/cert.pem" --tls-key "$folder/key.pem" "$@"
