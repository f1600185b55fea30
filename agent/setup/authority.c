#include "agent/setup/authority.h"

#include <openssl/x509v3.h>

#include "agent/setup/files.h"
#include "common/base/alloc.h"
#include "common/options/config.h"
#include "common/rpc/address.h"
#include "common/rpc/identity.h"

#define AUTHORITY_DAYS 7300
#define CLOCK_SKEW_SECONDS 3600
#define COMMON_NAME_MAX 64

const struct setting days_flag[] = {
    {"days", SETTING_COUNT, 0, "N", "730", "How long the certificates are valid", "1", "3650"},
    {0},
};

struct extension {
    int id;
    const char *value;
};

/* With no issuer, the certificate signs itself. */
static X509 *sign(const char *name, EVP_PKEY *key, const struct identity *issuer, uint64_t days,
                  const struct extension *extensions)
{
    X509 *made = X509_new(), *parent = issuer != NULL ? sk_X509_value(issuer->chain, 0) : made;
    BIGNUM *serial = BN_new();
    bool good = key != NULL && X509_set_version(made, X509_VERSION_3) &&
                BN_rand(serial, 127, BN_RAND_TOP_ONE, BN_RAND_BOTTOM_ANY) &&
                BN_to_ASN1_INTEGER(serial, X509_get_serialNumber(made)) &&
                X509_gmtime_adj(X509_getm_notBefore(made), -CLOCK_SKEW_SECONDS) &&
                X509_time_adj_ex(X509_getm_notAfter(made), (int)days, 0, NULL) &&
                X509_NAME_add_entry_by_txt(X509_get_subject_name(made), "CN", MBSTRING_UTF8,
                                           (const uint8_t *)name,
                                           (int)MIN(strlen(name), COMMON_NAME_MAX), -1, 0) &&
                X509_set_issuer_name(made, X509_get_subject_name(parent)) &&
                X509_set_pubkey(made, key);
    BN_free(serial);
    X509V3_CTX context = {0};
    X509V3_set_ctx(&context, parent, made, NULL, NULL, 0);
    for (; good && extensions->value != NULL; extensions++) {
        X509_EXTENSION *one =
            X509V3_EXT_conf_nid(NULL, &context, extensions->id, extensions->value);
        good = one != NULL && X509_add_ext(made, one, -1);
        X509_EXTENSION_free(one);
    }
    if (good && X509_sign(made, issuer != NULL ? issuer->key : key, EVP_sha256()) > 0)
        return made;
    X509_free(made);
    return NULL;
}

/* Takes over the text. */
static bool write_pem(const char *dir, const char *name, char *text, mode_t mode,
                      struct error *error)
{
    bool written = setup_write(dir, name, span_text(text), mode, error);
    free(text);
    return written;
}

static bool issue(const char *folder, const char *name, const struct identity *issuer,
                  uint64_t days, const struct extension *extensions, struct error *error)
{
    struct identity made = {.chain = sk_X509_new_null(), .key = EVP_EC_gen("P-256")};
    X509 *certificate = sign(name, made.key, issuer, days, extensions);
    bool issued =
        certificate != NULL
            ? sk_X509_push(made.chain, certificate) > 0 &&
                  write_pem(folder, "key.pem", pem_of_key(made.key), 0600, error) &&
                  write_pem(folder, "cert.pem", pem_of_certificates(made.chain), 0644, error)
            : FAIL(error, INTERNAL, "OpenSSL could not make a certificate for %s", name);
    identity_free(&made);
    return issued;
}

bool authority_create(const char *dir, const char *cluster_name, struct error *error)
{
    static const struct extension extensions[] = {
        {NID_basic_constraints, "critical,CA:TRUE"},
        {NID_key_usage, "critical,keyCertSign,cRLSign,digitalSignature"},
        {NID_subject_key_identifier, "hash"},
        {0}};
    char *folder = xasprintf("%s/authority", dir);
    char *name = xasprintf("Authority of %s", cluster_name);
    bool there = setup_exists(folder, "cert.pem") ||
                 issue(folder, name, NULL, AUTHORITY_DAYS, extensions, error);
    free(name);
    free(folder);
    return there;
}

/* The authority's own certificate may be followed by others that hosts are to trust. */
static bool load_authority(const char *dir, struct identity *authority, struct error *error)
{
    char *cert = xasprintf("%s/authority/cert.pem", dir);
    char *key = xasprintf("%s/authority/key.pem", dir);
    bool loaded = identity_load(authority, &(struct tls_files){cert, cert, key}, error);
    free(cert);
    free(key);
    return loaded;
}

static bool copy_cluster_file(const char *dir, const char *folder, struct error *error)
{
    char *path = xasprintf("%s/cluster.yaml", dir);
    struct span text = {0};
    bool copied = config_load_text(path, &text, error) &&
                  setup_write(folder, "cluster.yaml", text, 0644, error);
    free(text.data);
    free(path);
    return copied;
}

bool authority_certify(const char *dir, const char *host, uint64_t days, struct error *error)
{
    struct identity authority;
    if (!load_authority(dir, &authority, error))
        return false;
    char *folder = host != NULL ? xasprintf("%s/hosts/%s", dir, host) : xstrdup(dir);
    char *tls = xasprintf("%s/tls", folder);
    char *names =
        host != NULL ? xasprintf("%s:%s", host_is_numeric(host) ? "IP" : "DNS", host) : NULL;
    const struct extension extensions[] = {
        {NID_basic_constraints, "critical,CA:FALSE"},
        {NID_key_usage, "critical,digitalSignature"},
        {NID_ext_key_usage, host != NULL ? "serverAuth,clientAuth" : "clientAuth"},
        {NID_subject_key_identifier, "hash"},
        {NID_authority_key_identifier, "keyid"},
        {NID_subject_alt_name, names},
        {0}};
    bool done = (host == NULL || copy_cluster_file(dir, folder, error)) &&
                write_pem(tls, "ca.pem", pem_of_certificates(authority.authorities), 0644, error) &&
                issue(tls, host != NULL ? host : "operator", &authority, days, extensions, error);
    free(names);
    free(tls);
    free(folder);
    identity_free(&authority);
    return done;
}
