/* A PKCS#11 module that stands before another, and behaves as a vendor's documents or source say.
 *
 * VENDOR_MODULE     the module behind it
 * VENDOR            yubihsm, cloudhsm, luna, opensc, careless or nss
 * VENDOR_OUTAGE     while this file exists, a YubiHSM's connector is down
 * VENDOR_NO_OPAQUE  while this one does, its authentication key lacks put-opaque
 * VENDOR_SETTINGS   what NSS wants in C_Initialize
 */
#include <dlfcn.h>
#include <p11-kit/pkcs11.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define CLOUDHSM_ZERO_PAD 0x8000216FUL
#define LUNA_KWP 0x80000171UL
#define SHA256_HMAC_KEY 0x2BUL
#define SHA512_HMAC_KEY 0x2DUL
#define ID_LENGTH 16
#define MOST 256

static CK_FUNCTION_LIST *real, own;

/* The IDs that a YubiHSM's module knows: those at its first login, and those that it has given. */
static CK_BYTE known[MOST][ID_LENGTH];
static size_t known_count;
static bool has_read_ids, started_in_outage;

static bool is(const char *vendor) {
  const char *name = getenv("VENDOR");
  return name && strcmp(name, vendor) == 0;
}

static bool holds(const char *variable) {
  const char *file = getenv(variable);
  return file && access(file, F_OK) == 0;
}

static CK_ATTRIBUTE *find(CK_ATTRIBUTE *template, CK_ULONG count, CK_ATTRIBUTE_TYPE type) {
  for (CK_ULONG i = 0; i < count; i++)
    if (template[i].type == type) return &template[i];
  return NULL;
}

static void learn(const CK_ATTRIBUTE *id) {
  if (id && id->ulValueLen == ID_LENGTH && known_count < MOST)
    memcpy(known[known_count++], id->pValue, ID_LENGTH);
}

static bool knows(const CK_ATTRIBUTE *id) {
  for (size_t i = 0; i < known_count; i++)
    if (memcmp(known[i], id->pValue, ID_LENGTH) == 0) return true;
  return false;
}

static void read_ids(CK_SESSION_HANDLE session) {
  CK_OBJECT_HANDLE objects[MOST];
  CK_ULONG count = 0;
  real->C_FindObjectsInit(session, NULL, 0);
  real->C_FindObjects(session, objects, MOST, &count);
  real->C_FindObjectsFinal(session);
  for (CK_ULONG i = 0; i < count; i++) {
    CK_BYTE value[ID_LENGTH];
    CK_ATTRIBUTE id = {CKA_ID, value, sizeof value};
    if (real->C_GetAttributeValue(session, objects[i], &id, 1) == CKR_OK) learn(&id);
  }
  has_read_ids = true;
}

static CK_MECHANISM_TYPE own_key_wrap(void) {
  return is("cloudhsm") ? CLOUDHSM_ZERO_PAD : is("luna") ? LUNA_KWP : CKM_AES_KEY_WRAP_PAD;
}

static CK_RV check_template(CK_ATTRIBUTE *template, CK_ULONG count) {
  const CK_ATTRIBUTE *class = find(template, count, CKA_CLASS), *hidden = find(template, count, CKA_PRIVATE);
  bool is_hidden = hidden && *(CK_BBOOL *)hidden->pValue;
  bool is_public = class && *(CK_OBJECT_CLASS *)class->pValue == CKO_PUBLIC_KEY;
  if (is("yubihsm") && is_public && is_hidden) return CKR_ATTRIBUTE_VALUE_INVALID;
  if (is("cloudhsm") && hidden && !is_hidden) return CKR_ATTRIBUTE_VALUE_INVALID;
  if (is("cloudhsm") && (find(template, count, CKA_SIGN_RECOVER) || find(template, count, CKA_VERIFY_RECOVER)))
    return CKR_ATTRIBUTE_TYPE_INVALID;
  return CKR_OK;
}

static CK_RV initialize(void *arguments) {
  CK_C_INITIALIZE_ARGS settings = *(CK_C_INITIALIZE_ARGS *)arguments;
  if (is("nss")) settings.pReserved = getenv("VENDOR_SETTINGS");
  known_count = 0;
  has_read_ids = false;
  started_in_outage = holds("VENDOR_OUTAGE");
  /* NSS reads one more pointer than the standard has. */
  struct { CK_C_INITIALIZE_ARGS standard; void *reserved; } longer = {settings, NULL};
  return real->C_Initialize(&longer);
}

static CK_RV get_token_info(CK_SLOT_ID slot, CK_TOKEN_INFO *info) {
  const char *maker = is("yubihsm")    ? "Yubico (www.yubico.com)"
                      : is("cloudhsm") ? "Marvell Semiconductors, Inc."
                      : is("luna")     ? "Safenet, Inc."
                      : is("nss")      ? NULL
                                       : "Unknown";
  if (started_in_outage) return CKR_TOKEN_NOT_PRESENT;
  CK_RV result = real->C_GetTokenInfo(slot, info);
  if (result == CKR_OK && maker) {
    memset(info->manufacturerID, ' ', sizeof info->manufacturerID);
    memcpy(info->manufacturerID, maker, strlen(maker));
  }
  return result;
}

static CK_RV get_mechanism_list(CK_SLOT_ID slot, CK_MECHANISM_TYPE *list, CK_ULONG *count) {
  CK_RV result = real->C_GetMechanismList(slot, list, count);
  for (CK_ULONG i = 0; result == CKR_OK && list && i < *count; i++) {
    if (is("yubihsm") && (list[i] == CKM_AES_KEY_WRAP_PAD || list[i] == CKM_AES_GCM)) list[i] = CKM_AES_ECB;
    if (list[i] == CKM_AES_KEY_WRAP_PAD) list[i] = own_key_wrap();
  }
  return result;
}

static CK_RV get_mechanism_info(CK_SLOT_ID slot, CK_MECHANISM_TYPE type, CK_MECHANISM_INFO *info) {
  return real->C_GetMechanismInfo(slot, type == own_key_wrap() ? CKM_AES_KEY_WRAP_PAD : type, info);
}

static CK_RV log_in(CK_SESSION_HANDLE session, CK_USER_TYPE user, CK_BYTE *pin, CK_ULONG length) {
  if (holds("VENDOR_OUTAGE")) return CKR_DEVICE_REMOVED;
  CK_RV result = real->C_Login(session, user, pin, length);
  if (result == CKR_OK && is("yubihsm") && !has_read_ids) read_ids(session);
  return result;
}

static CK_RV generate_random(CK_SESSION_HANDLE session, CK_BYTE *bytes, CK_ULONG length) {
  CK_SESSION_INFO info;
  bool is_public = real->C_GetSessionInfo(session, &info) == CKR_OK && info.state == CKS_RW_PUBLIC_SESSION;
  if (is_public && getenv("VENDOR_OUTAGE")) return CKR_USER_NOT_LOGGED_IN;
  return holds("VENDOR_OUTAGE") ? CKR_DEVICE_REMOVED : real->C_GenerateRandom(session, bytes, length);
}

static CK_RV find_objects_init(CK_SESSION_HANDLE session, CK_ATTRIBUTE *template, CK_ULONG count) {
  const CK_ATTRIBUTE *id = find(template, count, CKA_ID);
  CK_ATTRIBUTE nothing = {CKA_LABEL, "no such label", 13};
  if (holds("VENDOR_OUTAGE")) return CKR_DEVICE_REMOVED;
  if (is("yubihsm") && id && id->ulValueLen == ID_LENGTH && !knows(id))
    return real->C_FindObjectsInit(session, &nothing, 1);
  return real->C_FindObjectsInit(session, template, count);
}

static CK_RV create_object(CK_SESSION_HANDLE session, CK_ATTRIBUTE *template, CK_ULONG count, CK_OBJECT_HANDLE *object) {
  CK_RV result = holds("VENDOR_NO_OPAQUE") ? CKR_FUNCTION_REJECTED : check_template(template, count);
  return result == CKR_OK ? real->C_CreateObject(session, template, count, object) : result;
}

static CK_RV generate_key_pair(CK_SESSION_HANDLE session, CK_MECHANISM *mechanism, CK_ATTRIBUTE *public,
                               CK_ULONG public_count, CK_ATTRIBUTE *private, CK_ULONG private_count,
                               CK_OBJECT_HANDLE *public_key, CK_OBJECT_HANDLE *private_key) {
  CK_RV result = check_template(public, public_count);
  if (result == CKR_OK) result = check_template(private, private_count);
  if (result == CKR_OK)
    result = real->C_GenerateKeyPair(session, mechanism, public, public_count, private, private_count, public_key, private_key);
  if (result != CKR_OK) return result;
  /* The key is made before its ID is stored. */
  if (holds("VENDOR_NO_OPAQUE")) return CKR_FUNCTION_REJECTED;
  learn(find(private, private_count, CKA_ID));
  return CKR_OK;
}

static CK_RV generate_key(CK_SESSION_HANDLE session, CK_MECHANISM *mechanism, CK_ATTRIBUTE *template,
                          CK_ULONG count, CK_OBJECT_HANDLE *key) {
  const CK_ATTRIBUTE *type = find(template, count, CKA_KEY_TYPE);
  if (!is("yubihsm") || !type || count >= MOST) return real->C_GenerateKey(session, mechanism, template, count, key);
  CK_KEY_TYPE asked = *(CK_KEY_TYPE *)type->pValue, generic = CKK_GENERIC_SECRET;
  if (asked < SHA256_HMAC_KEY || asked > SHA512_HMAC_KEY) return CKR_ATTRIBUTE_VALUE_INVALID;
  if (find(template, count, CKA_VALUE_LEN)) return CKR_ATTRIBUTE_TYPE_INVALID;
  CK_ULONG block = asked == SHA256_HMAC_KEY ? 64 : 128;
  CK_ATTRIBUTE changed[MOST];
  memcpy(changed, template, count * sizeof *template);
  changed[type - template].pValue = &generic;
  changed[count] = (CK_ATTRIBUTE){CKA_VALUE_LEN, &block, sizeof block};
  learn(find(template, count, CKA_ID));
  return real->C_GenerateKey(session, mechanism, changed, count + 1, key);
}

static CK_RV unwrap_key(CK_SESSION_HANDLE session, CK_MECHANISM *mechanism, CK_OBJECT_HANDLE kek, CK_BYTE *wrapped,
                        CK_ULONG length, CK_ATTRIBUTE *template, CK_ULONG count, CK_OBJECT_HANDLE *key) {
  CK_MECHANISM standard = *mechanism;
  CK_RV result = check_template(template, count);
  if (standard.mechanism == own_key_wrap()) standard.mechanism = CKM_AES_KEY_WRAP_PAD;
  else if (standard.mechanism == CKM_AES_KEY_WRAP_PAD) return CKR_MECHANISM_INVALID;
  return result == CKR_OK ? real->C_UnwrapKey(session, &standard, kek, wrapped, length, template, count, key) : result;
}

/* CloudHSM writes its IV over zeros. The careless token wants zeros too, and then uses them. */
static CK_RV encrypt_init(CK_SESSION_HANDLE session, CK_MECHANISM *mechanism, CK_OBJECT_HANDLE key) {
  if (mechanism->mechanism == CKM_AES_GCM && (is("cloudhsm") || is("careless") || is("luna"))) {
    CK_GCM_PARAMS *parameters = mechanism->pParameter;
    for (CK_ULONG i = 0; i < parameters->ulIvLen; i++)
      if (is("luna") || parameters->pIv[i]) return CKR_MECHANISM_PARAM_INVALID;
    if (is("cloudhsm")) real->C_GenerateRandom(session, parameters->pIv, parameters->ulIvLen);
  }
  return real->C_EncryptInit(session, mechanism, key);
}

/* OpenSC 0.23 fails one P-521 signature in 256. This fails two in three. */
static CK_RV sign(CK_SESSION_HANDLE session, CK_BYTE *data, CK_ULONG length, CK_BYTE *signature, CK_ULONG *size) {
  static unsigned calls;
  if (holds("VENDOR_OUTAGE")) return CKR_DEVICE_REMOVED;
  CK_RV result = real->C_Sign(session, data, length, signature, size);
  return is("opensc") && signature && *size == 132 && ++calls % 3 ? CKR_DATA_INVALID : result;
}

CK_RV C_GetFunctionList(CK_FUNCTION_LIST **list) {
  const char *path = getenv("VENDOR_MODULE");
  void *library = path ? dlopen(path, RTLD_NOW | RTLD_LOCAL) : NULL;
  CK_C_GetFunctionList get = library ? (CK_C_GetFunctionList)dlsym(library, "C_GetFunctionList") : NULL;
  if (!get || get(&real) != CKR_OK) return CKR_GENERAL_ERROR;
  own = *real;
  own.C_Initialize = initialize;
  own.C_GetTokenInfo = get_token_info;
  own.C_GetMechanismList = get_mechanism_list;
  own.C_GetMechanismInfo = get_mechanism_info;
  own.C_Login = log_in;
  own.C_GenerateRandom = generate_random;
  own.C_FindObjectsInit = find_objects_init;
  own.C_CreateObject = create_object;
  own.C_GenerateKeyPair = generate_key_pair;
  own.C_GenerateKey = generate_key;
  own.C_UnwrapKey = unwrap_key;
  own.C_EncryptInit = encrypt_init;
  own.C_Sign = sign;
  *list = &own;
  return CKR_OK;
}
