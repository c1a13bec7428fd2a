apiVersion: v1
kind: PersistentVolume
metadata: {name: backups}
spec:
  capacity: {storage: 1Gi}
  accessModes: [ReadWriteOnce]
  hostPath: {path: /tmp}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: backups}
spec:
  storageClassName: ""
  volumeName: backups
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 1Gi}}
