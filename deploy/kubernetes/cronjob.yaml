apiVersion: v1
kind: ConfigMap
metadata:
  name: fabdask-job
data:
  job.toml: |
    data = "s3://my-bucket/cohort.zarr"
    external = "s3://my-bucket/external.zarr"
    output = "s3://my-bucket/result.zarr"
    summary = "s3://my-bucket/summary.json"
    scheduler = "tcp://fabdask-scheduler:8786"
    # Each week's run replaces the last one's result. A run that was interrupted is taken up all the same.
    overwrite = true
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: fabdask
spec:
  schedule: "0 2 * * 0"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 6
      activeDeadlineSeconds: 86400 # A run waits for workers for as long as it is allowed to.
      podFailurePolicy:
        rules:
          - action: Ignore # Pre-emption and eviction use up no tries.
            onPodConditions:
              - {type: DisruptionTarget, status: "True"}
          - action: FailJob # Bad input, a refused store and a full disk do not pass by themselves.
            onExitCodes: {containerName: fabdask, operator: In, values: [2, 3, 5]}
      template:
        metadata:
          labels:
            app.kubernetes.io/name: fabdask-job
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
          containers:
            - name: fabdask
              image: registry.example.org/fabdask:0.4.0
              args: [fabdask, run, --job, /etc/fabdask/job.toml]
              envFrom:
                - secretRef: {name: fabdask-s3}
              volumeMounts:
                - {name: job, mountPath: /etc/fabdask, readOnly: true}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
          volumes:
            - name: job
              configMap: {name: fabdask-job}
