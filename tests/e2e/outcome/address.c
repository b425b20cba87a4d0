/* A PAM module that sets PAM_RHOST to its argument, which FreeRADIUS itself never does. */
#include <security/pam_modules.h>

int pam_sm_authenticate(pam_handle_t *pamh, int flags, int argc, const char **argv)
{
    (void)flags;
    return argc == 1 ? pam_set_item(pamh, PAM_RHOST, argv[0]) : PAM_SERVICE_ERR;
}
