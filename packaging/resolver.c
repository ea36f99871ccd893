/* Linked into the static binary, and run before main.
 *
 * A static glibc still loads the plug-ins that /etc/nsswitch.conf names, such as mdns or myhostname.
 * Those are built for the machine's own glibc, and can crash beside another version. So host names
 * are looked up only in /etc/hosts and DNS, which are built in. */

#include <nss.h>

__attribute__((constructor)) static void use_only_built_in_lookups(void) {
    __nss_configure_lookup("hosts", "files dns");
    __nss_configure_lookup("passwd", "files");
}
