#!/usr/bin/env bash
# The node's init. It runs in QEMU, from the disk that cluster.sh fills.
set -euo pipefail
[[ $$ == 1 ]] || {
  echo "This reconfigures the machine, and is only for the test node. Use run.sh." >&2
  exit 1
}
export PATH=/mnt:/usr/sbin:/usr/bin:/sbin:/bin
FAMILIES=$(</mnt/families)
# shellcheck source=e2e/node/network.sh
source /mnt/network.sh

mount -t cgroup2 none /sys/fs/cgroup
mount --make-rshared /
modprobe -a overlay br_netfilter nf_conntrack virtio_net
# As a distribution's udev rule does for its group tss.
chgrp 113 /dev/tpmrm0
chmod 660 /dev/tpmrm0
hostname node
echo 1 >/proc/sys/net/ipv4/ip_forward
echo 1 >/proc/sys/net/ipv6/conf/all/forwarding
# An IPv6 address is then usable at once.
echo 0 | tee /proc/sys/net/ipv6/conf/*/accept_dad >/dev/null
echo 0123456789abcdef0123456789abcdef >/etc/machine-id
ip link set lo up
ip link set eth0 up
ranges=
for family in "${families[@]}"; do
  ip address add "${node[$family]}/${prefix[$family]}" dev eth0
  ip "-$family" route add default via "${control_plane[$family]}"
  ranges+=${ranges:+,}'[{"subnet": "'${pod_range[$family]}'"}]'
done

mkdir -p /etc/cni/net.d
# With bindv6only, a listener on [::] has IPv4 only if it asks for it.
cat >/etc/cni/net.d/10-bridge.conflist <<END
{"cniVersion": "0.4.0", "name": "pods", "plugins": [{
  "type": "bridge", "bridge": "cni0", "isDefaultGateway": true, "hairpinMode": true,
  "ipam": {"type": "host-local", "ranges": [$ranges]}},
  {"type": "tuning", "sysctl": {"net.ipv6.bindv6only": "1"}}]}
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
kubelet --config /etc/kubelet.yaml --kubeconfig /mnt/kubeconfig-node --node-ip "$(each node)" &
kube-proxy --kubeconfig /mnt/kubeconfig-admin --cluster-cidr "$(each pod_range)" \
  --healthz-bind-address "$(bracketed "${node[${families[0]}]}"):10256" &
wait
