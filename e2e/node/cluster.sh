# shellcheck shell=bash
# A control plane and one node in QEMU. Its addresses exist only in run.sh's network namespace,
# which has no way out.

# shellcheck source=e2e/node/network.sh
source e2e/node/network.sh
first=${families[0]}
host=${control_plane[$first]}

# patiently SECONDS COMMAND...: the deadline only ends a wait that would never end.
patiently() {
  local deadline=$((SECONDS + $1))
  shift
  until "$@" >attempt.log 2>&1; do
    ((SECONDS < deadline)) || die "gave up on: $*"$'\n'"$(<attempt.log)"
    sleep 2
  done
}

# certificate NAME SUBJECT [OPTION...]
certificate() {
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
    -keyout "$1.key" -out "$1.crt" -subj "$2" "${@:3}" 2>>openssl.log
}

write_credentials() {
  local issued=(-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE) user
  certificate ca /CN=cluster
  certificate server /CN=kube-apiserver "${issued[@]}" -addext "subjectAltName=IP:$host,IP:${api_service[$first]}"
  certificate admin /O=system:masters/CN=admin "${issued[@]}"
  certificate node /O=system:nodes/CN=system:node:node "${issued[@]}"
  openssl genrsa -out accounts.key 2048
  for user in admin node; do
    cat >"kubeconfig-$user" <<END
apiVersion: v1
kind: Config
clusters: [{name: test, cluster: {server: "https://$(bracketed "$host"):6443", certificate-authority: ca.crt}}]
users: [{name: $user, user: {client-certificate: $user.crt, client-key: $user.key}}]
contexts: [{name: test, context: {cluster: test, user: $user}}]
current-context: test
END
  done
}

start_network() {
  local family
  ip link set lo up
  ip tuntap add node mode tap
  # Until the node boots the link has no carrier, and an IPv6 address would wait for one.
  echo 0 | tee /proc/sys/net/ipv6/conf/*/accept_dad >/dev/null
  ip link set node up
  for family in "${families[@]}"; do
    ip address add "${control_plane[$family]}/${prefix[$family]}" dev node
    ip route add "${pod_range[$family]}" via "${node[$family]}"
  done
}

start_control_plane() {
  etcd --data-dir etcd --unsafe-no-fsync --log-level warn >etcd.log 2>&1 &
  # With aggregator routing it calls a webhook at its pods; Services are routed only on the node.
  kube-apiserver --etcd-servers http://127.0.0.1:2379 \
    --bind-address "$host" --advertise-address "$host" --secure-port 6443 \
    --tls-cert-file server.crt --tls-private-key-file server.key --client-ca-file ca.crt \
    --authorization-mode Node,RBAC --enable-admission-plugins NodeRestriction --allow-privileged \
    --service-account-issuer https://kubernetes.default.svc \
    --service-account-key-file accounts.key --service-account-signing-key-file accounts.key \
    --service-cluster-ip-range "$(each service_range)" --enable-aggregator-routing \
    --kubelet-client-certificate admin.crt --kubelet-client-key admin.key \
    --kubelet-preferred-address-types InternalIP >kube-apiserver.log 2>&1 &
  patiently 180 kubectl get --raw /readyz
  local client=(--kubeconfig kubeconfig-admin --secure-port 0 --leader-elect=false)
  kube-controller-manager "${client[@]}" --use-service-account-credentials --root-ca-file ca.crt \
    --service-account-private-key-file accounts.key --node-monitor-grace-period 5m \
    >kube-controller-manager.log 2>&1 &
  kube-scheduler "${client[@]}" >kube-scheduler.log 2>&1 &
}

# start_node DISK_FOLDER SCRIPTS_FOLDER: the folder `payload` already holds the images.
start_node() {
  echo "$FAMILIES" >payload/families
  cp "$2"/{boot,network}.sh ca.crt {admin,node}.{crt,key} kubeconfig-{admin,node} "$(command -v kubelet)" "$(command -v kube-proxy)" payload
  mkfs.ext4 -q -d payload payload.ext4 1G >/dev/null
  mkdir tpm
  swtpm socket --tpm2 --tpmstate dir=tpm --ctrl type=unixio,path=tpm/socket >swtpm.log 2>&1 &
  patiently 60 test -S tpm/socket
  qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 3072 -nodefaults -display none -no-reboot \
    -serial file:node.log -kernel "$1/kernel" -initrd "$1/initrd" \
    -append 'root=/dev/vda rw init=/init console=ttyS0 net.ifnames=0 mitigations=off panic=-1 quiet' \
    -drive "file=$1/root.ext4,format=raw,if=virtio,snapshot=on" \
    -drive file=payload.ext4,format=raw,if=virtio,cache=unsafe \
    -netdev tap,id=net,ifname=node,script=no,downscript=no -device virtio-net-pci,netdev=net,romfile= \
    -chardev socket,id=swtpm,path=tpm/socket -tpmdev emulator,id=tpm,chardev=swtpm -device tpm-tis,tpmdev=tpm \
    -device virtio-rng-pci >qemu.log 2>&1 &
  patiently 900 kubectl wait --for=condition=Ready node/node --timeout=10s
  # kube-proxy, without which no pod reaches a Service.
  patiently 180 curl --fail --silent --show-error --noproxy '*' --max-time 10 \
    "http://$(bracketed "${node[$first]}"):10256/healthz"
}
