//! A RADIUS server sees its gateways, never the users behind them.

use tfa_tests::PASSWORD;

use super::REMEMBER;
use crate::one_prompt::{ask_freeradius, with_freeradius};

const ACCEPT: &str = "Received Access-Accept";
const REJECT: &str = "Received Access-Reject";
const GATEWAY: &str = "NAS-IP-Address=127.0.0.1,Calling-Station-Id=192.0.2.1";

#[test]
#[ignore = "needs root"]
fn neither_the_gateways_address_nor_freeradiuss_own_terminal_stands_in_for_the_users() {
    let (host, phone) = with_freeradius(&format!(
        "[[handler]]
         name = 'any address'
         when.from = ['0.0.0.0/0', '::/0']
         prepare = [{{ action = 'allow' }}]

         [[handler]]
         name = 'at the console'
         when.local = true
         prepare = [{{ action = 'allow' }}]
         {REMEMBER}"
    ));
    let _server = host.terminal("root", "exec freeradius -f -l /run/radius.log >/dev/null");
    ask_freeradius(&host, &format!("{PASSWORD}{}", phone.code()), GATEWAY).says(ACCEPT);
    ask_freeradius(&host, PASSWORD, GATEWAY).says(REJECT);

    let pass = host.expect_log("login pass");
    assert!(pass.contains("handler=\"remembered\""), "{pass}");
    assert!(!pass.contains("rhost=") && !pass.contains("tty="), "{pass}");
}

#[test]
#[ignore = "needs root"]
fn freeradius_remembers_a_login_whose_address_an_earlier_module_has_set() {
    let (host, phone) = with_freeradius(REMEMBER);
    host.write("/root/address.c", include_str!("address.c"));
    host.sh("cc -shared -fPIC -o /usr/lib/address.so /root/address.c -lpam
         sed -i '1i auth required /usr/lib/address.so 192.0.2.1' /etc/pam.d/radiusd")
        .ok();
    host.start_service("radius", "freeradius -f -l stdout");
    let ask = |typed: &str| ask_freeradius(&host, typed, GATEWAY);

    ask(&format!("wrong{}", phone.code())).says(REJECT);
    ask(PASSWORD).says(REJECT);
    ask(&format!("{PASSWORD}{}", phone.next_code())).says(ACCEPT);
    ask(PASSWORD).says(ACCEPT);
    ask("wrong").says(REJECT);

    host.sh("sed -i s/192.0.2.1/192.0.2.2/ /etc/pam.d/radiusd").ok();
    ask(PASSWORD).says(REJECT);
}
