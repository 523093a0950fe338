# One selection on a cluster that the Dask operator starts for it and removes afterwards.
# Set the image (see Dockerfile), the two volume claims, the command and the number of workers.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: gmrfdask
spec:
  job:
    spec:
      restartPolicy: OnFailure # With --resume, a restart redoes only what is missing.
      securityContext: &unprivileged
        runAsNonRoot: true
        fsGroup: 1000
      containers:
        - name: client
          image: &image REGISTRY/gmrfdask:0.1.0
          # The operator sets DASK_SCHEDULER_ADDRESS. Pulling images can take minutes, so wait.
          command:
            - sh
            - -ec
            - |
              python -c "import distributed as d; d.Client(timeout=900).wait_for_workers(1, 900)"
              gmrfdask select /archive/rain.zarr --scheduler "$DASK_SCHEDULER_ADDRESS" \
                --checkpoint /results/checkpoint --resume --out /results/fit.zarr
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts: &mounts
            - {name: archive, mountPath: /archive, readOnly: true}
            - {name: results, mountPath: /results}
      volumes: &volumes
        - name: archive # ReadOnlyMany or ReadWriteMany
          persistentVolumeClaim: {claimName: archive, readOnly: true}
        - name: results # ReadWriteMany: workers write the output of convert, fill and simulate.
          persistentVolumeClaim: {claimName: results}
  cluster:
    spec:
      worker:
        replicas: 16
        spec:
          securityContext: *unprivileged
          containers:
            - name: worker
              image: *image
              command: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --no-dashboard]
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
              volumeMounts: *mounts
          volumes: *volumes
      scheduler:
        spec:
          securityContext: *unprivileged
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                requests: {cpu: "1", memory: 4Gi}
              volumeMounts: *mounts # Unpickling a task can open its store.
          volumes: *volumes
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: gmrfdask
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
