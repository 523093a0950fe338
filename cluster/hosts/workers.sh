#!/bin/sh
# Run one worker a core, with TLS, for the scheduler named in FOLDER/scheduler.json.
# HOST is this machine's address on the cluster's network; certificates.sh filled FOLDER.
set -eu
usage="usage: workers.sh HOST FOLDER [options of dask worker]"
host=${1:?$usage}
folder=${2:?$usage}
shift 2

# A worker serves status pages even without a dashboard, on every interface unless told otherwise.
exec dask worker --host "$host" --protocol tls --nworkers "$(getconf _NPROCESSORS_ONLN)" \
    --nthreads 1 --no-dashboard --dashboard-address 127.0.0.1:0 --death-timeout 60 \
    --scheduler-file "$folder/scheduler.json" \
    --tls-ca-file "$folder/ca.pem" --tls-cert "$folder/cert.pem" --tls-key "$folder/key.pem" "$@"
