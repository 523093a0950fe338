#!/bin/sh
# Make the TLS files of one cluster, valid for a year: ca.pem, cert.pem and key.pem.
# Whoever can read key.pem can run any code on the cluster. Needs OpenSSL 3.
set -eu
folder=${1:?usage: certificates.sh FOLDER}
umask 077
mkdir -p "$folder"
cd "$folder"
for file in ca.pem cert.pem key.pem; do
    if [ -e "$file" ]; then
        echo "$folder/$file exists; remove it or choose another folder." >&2
        exit 2
    fi
done

# The authority signs this one certificate, and then its key is thrown away.
trap 'rm -f ca-key.pem' EXIT
certificate() {
    log=$(openssl req -x509 -days 365 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
        "$@" 2>&1) || { echo "$log" >&2; exit 1; }
}
certificate -subj /CN=gmrfdask-authority -keyout ca-key.pem -out ca.pem
certificate -subj /CN=gmrfdask-member -keyout key.pem -out cert.pem \
    -CA ca.pem -CAkey ca-key.pem -addext basicConstraints=critical,CA:FALSE
