#!/usr/bin/env bash
# The node's init. It runs in QEMU, from the disk that cluster.sh fills.
set -euo pipefail
[[ $$ == 1 ]] || {
  echo "This reconfigures the machine, and is only for the test node. Use run.sh." >&2
  exit 1
}
export PATH=/mnt:/usr/sbin:/usr/bin:/sbin:/bin

mount -t cgroup2 none /sys/fs/cgroup
mount --make-rshared /
modprobe -a overlay br_netfilter nf_conntrack virtio_net
# As a distribution's udev rule does for its group tss.
chgrp 113 /dev/tpmrm0
chmod 660 /dev/tpmrm0
hostname node
echo 1 >/proc/sys/net/ipv4/ip_forward
echo 0123456789abcdef0123456789abcdef >/etc/machine-id
ip link set lo up
ip link set eth0 up
ip address add 10.200.0.2/24 dev eth0
ip route add default via 10.200.0.1

mkdir -p /etc/cni/net.d
cat >/etc/cni/net.d/10-bridge.conflist <<'END'
{"cniVersion": "0.4.0", "name": "pods", "plugins": [{
  "type": "bridge", "bridge": "cni0", "isDefaultGateway": true, "hairpinMode": true,
  "ipam": {"type": "host-local", "subnet": "10.201.0.0/24"}}]}
END
cat >/etc/containerd/config.toml <<'END'
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/workload:test"
cni.bin_dir = "/usr/lib/cni"
END
cat >/etc/kubelet.yaml <<'END'
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
cgroupDriver: cgroupfs
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
authentication: {x509: {clientCAFile: /mnt/ca.crt}}
# A changed ConfigMap reaches its mounts in seconds, so that publishAhead can be short.
syncFrequency: 10s
END

containerd --log-level warn &
until [[ -S /run/containerd/containerd.sock ]]; do sleep 1; done
for image in /mnt/*.tar; do ctr --namespace k8s.io images import "$image"; done
kubelet --config /etc/kubelet.yaml --kubeconfig /mnt/kubeconfig-node --node-ip 10.200.0.2 &
kube-proxy --kubeconfig /mnt/kubeconfig-admin --cluster-cidr 10.201.0.0/24 &
wait
