//! The labels, annotations and fixed names that are part of the public interface.

/// The API group.
pub const GROUP: &str = "keywright.dev";
/// Where ledgers are kept unless the operator is told otherwise.
pub const DEFAULT_NAMESPACE: &str = "keywright-system";
/// The provider that installation creates.
pub const DEFAULT_PROVIDER: &str = "software";
/// The Secret with the certificate authority, and the ConfigMaps with its certificate.
pub const CA: &str = "keywright-ca";
/// The ValidatingWebhookConfiguration.
pub const WEBHOOK: &str = "keywright";
/// The audience of the ServiceAccount tokens that the signer takes.
pub const AUDIENCE: &str = "keywright";
/// Starts a further audience of such a token. The rest is who its holder says that they are.
pub const CLAIMED_USER: &str = "keywright.dev/claimed-user:";
/// The ServiceAccount, in the operator's namespace, as which an administrator's CLI calls the signer.
pub const CLI_ACCOUNT: &str = "keywright-cli";
/// Before an account's name, it makes the user name that RBAC sees.
pub const ACCOUNT_USER_PREFIX: &str = "keywright:";
/// The Lease in which the signers note the login challenges that have been used.
pub const LOGINS: &str = "keywright-logins";
/// The agents' ServiceAccount, and the audience of the tokens by which they show who they are.
pub const AGENT: &str = "keywright-agent";
/// The operator's ServiceAccount.
pub const OPERATOR: &str = "keywright-operator";
/// The ConfigMap with the keys of ServiceAccount tokens, by which agents know the operator.
pub const CLUSTER_KEYS: &str = "keywright-cluster-keys";
/// The Secret that records which PINs have been tried.
pub const PIN_ATTEMPTS: &str = "keywright-pin-attempts";
/// Carries a caller's token through the API server's proxy, which keeps `Authorization` to itself.
pub const TOKEN_HEADER: &str = "x-keywright-token";
/// The Lease that the leading operator holds.
pub const LEASE: &str = "keywright-operator";

/// On a KeyObject: the id of its ledger.
pub const LEDGER_ID: &str = "keywright.dev/ledger-id";
/// On a SigningProfile: the id of its history.
pub const HISTORY_ID: &str = "keywright.dev/history-id";
/// On a KeyObject: the id of a version to replace. On a JWKSStore: the identity to replace.
pub const ROTATE: &str = "keywright.dev/rotate";
/// On a KeyObject: the id of a version to replace without waiting for `publishAhead`.
pub const ROTATE_NOW: &str = "keywright.dev/rotate-now";
/// On a KeyObject: the ids of the standbys that may become active, separated by commas.
pub const APPROVE: &str = "keywright.dev/approve";
/// On a Secret that `keywright import` has made: the KeyObject's name. The operator deletes such a
/// Secret once its key is revoked or destroyed.
pub const MADE_FOR: &str = "keywright.dev/made-for";
/// On a KeyObject or SigningProfile: the JSON of `spec.revoke`.
pub const REVOKE: &str = "keywright.dev/revoke";
/// On a KeyObject: the JSON of `spec.disable`.
pub const DISABLE: &str = "keywright.dev/disable";
/// On a KeyObject: the JSON of `spec.recover`.
pub const RECOVER: &str = "keywright.dev/recover";
/// On a KeyObject: the JSON of `spec.destroy`.
pub const DESTROY: &str = "keywright.dev/destroy";
/// On a KeyObject: the id of a version whose certificate request is to be shown in status.
pub const REQUEST_CERTIFICATE: &str = "keywright.dev/request-certificate";
/// On a KeyObject: a chain as PEM, to be stored for the version whose key it has.
pub const ADD_CERTIFICATE: &str = "keywright.dev/add-certificate";
/// On a KeyProvider: the JSON of a list of KEKs to revoke.
pub const REVOKE_KEKS: &str = "keywright.dev/revoke-keks";
/// On a KeyProvider with no `keks`, with the value `true`: its sealed keys are stored plain again.
pub const UNSEAL: &str = "keywright.dev/unseal";
/// On a JWKSStore: a cluster's id, `@` and a time. For an hour from then, that cluster takes over
/// what another has written.
pub const CLAIM: &str = "keywright.dev/claim";
/// On a Namespace: the namespaces whose profiles may put copies there.
pub const ACCEPT_FROM: &str = "keywright.dev/accept-from";
/// On a Namespace that a restore has made: the UID that it had in the backup.
pub const RESTORED_FROM: &str = "keywright.dev/restored-from";
/// A Namespace's label: the only tenant that its profiles may have.
pub const TENANT: &str = "keywright.dev/tenant";
/// The label, with the value `true`, that offers a Secret for import.
pub const IMPORT: &str = "keywright.dev/import";
/// On a KeyObject with `deletionPolicy: Destroy`.
pub const FINALIZER: &str = "keywright.dev/destroy";
/// On a KeyProvider whose keys live outside the ledger, and on a JWKSStore.
pub const IN_USE: &str = "keywright.dev/in-use";

/// The label on all that Keywright makes. Its value says what the object is.
pub const KIND: &str = "keywright.dev/kind";
/// The label on a ledger, its archive segments and a history: the record's id.
pub const ID: &str = "keywright.dev/id";
/// The label on an exported Secret: its `export.encoding`.
pub const ENCODING: &str = "keywright.dev/encoding";
/// Beside [`OWNER`]: where Keywright put the object. One that is elsewhere is somebody's copy.
pub const PLACE: &str = "keywright.dev/place";
/// On a ConfigMap or Secret: the namespace and name of the object that it was made for.
pub const OWNER: &str = "keywright.dev/owner";
/// Changed so that a write of unchanged data still moves the resource version.
pub const FENCE: &str = "keywright.dev/fence";
