# Whoever reaches a Dask scheduler or worker can run code there, with the workers' S3 credentials.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: fabdask
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: fabdask
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: fabdask
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: fabdask-job
        - namespaceSelector: # The operator calls the scheduler when it removes workers.
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
