# The operator's clusters speak plain TCP, and whoever connects can run code on them. This admits
# only the job's own pods and the operator. Set the namespace in which the operator runs.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gmrfdask
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: gmrfdask
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: gmrfdask
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
