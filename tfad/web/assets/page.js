// @ts-check
// What plain HTML cannot do: passkeys, the clipboard, printing, and the visitor's time zone.

/** @type {(text: string) => Uint8Array} */
const decode = (text) =>
  Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));

/** @type {(bytes: ArrayBuffer) => string} */
const encode = (bytes) =>
  btoa(String.fromCharCode(...new Uint8Array(bytes)))
    .replaceAll("+", "-")
    .replaceAll("/", "_")
    .replaceAll("=", "");

/** @type {(id: string, words: string) => void} */
const say = (id, words) => document.getElementById(id)?.replaceChildren(words);

/**
 * Has the browser make a passkey or use one, and returns its answer as JSON.
 * @param {string} options tfad's options, in which bytes are base64url.
 * @returns {Promise<string>}
 */
async function askForPasskey(options) {
  const publicKey = JSON.parse(options, (name, value) => (name === "challenge" ? decode(value) : value));
  const { user, allowCredentials, excludeCredentials } = publicKey;
  for (const entry of [user, allowCredentials, excludeCredentials].flat()) {
    if (entry) entry.id = decode(entry.id);
  }
  const asked = user ? navigator.credentials.create({ publicKey }) : navigator.credentials.get({ publicKey });
  const { id, type, response } = /** @type {PublicKeyCredential} */ (await asked);
  const made = /** @type {AuthenticatorAttestationResponse} */ (response);
  const signed = /** @type {AuthenticatorAssertionResponse} */ (response);
  const fields = user
    ? { attestationObject: encode(made.attestationObject), transports: made.getTransports?.() }
    : { authenticatorData: encode(signed.authenticatorData), signature: encode(signed.signature) };
  const clientDataJSON = encode(response.clientDataJSON);
  return JSON.stringify({ id, rawId: id, type, response: { clientDataJSON, ...fields } });
}

/** @type {(error: unknown) => string} */
function explain(error) {
  if (!window.PublicKeyCredential) return "This browser has no passkeys. Open the link in another one.";
  switch (error instanceof Error && error.name) {
    case "NotAllowedError":
      return "No passkey was used: it was cancelled, could not be unlocked, or is not on this device. Try again.";
    case "InvalidStateError":
      return "This device has a passkey for the account already.";
    case "SecurityError":
      return "Passkeys do not work at this address. Open the link exactly as you got it.";
    default:
      return `The passkey failed: ${error}`;
  }
}

for (const form of document.forms) {
  const options = form.dataset.passkey;
  let isBusy = false;
  form.addEventListener("submit", async (event) => {
    // A second tap would find the link used, and take the first one's page away.
    if (isBusy || options) event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    say("alert", "");
    try {
      if (options) {
        form.credential.value = await askForPasskey(options);
        form.submit();
      }
      setTimeout(() => (isBusy = false), 10_000);
    } catch (error) {
      isBusy = false;
      say("alert", explain(error));
    }
  });
}

for (const time of document.querySelectorAll("time")) {
  const style = /** @type {const} */ ({ dateStyle: "medium", timeStyle: "short" });
  time.textContent = new Date(time.dateTime).toLocaleString(undefined, style);
}

/** @type {(id: string, action: () => void) => void} */
function offer(id, action) {
  document.getElementById(id)?.addEventListener("click", action);
  document.getElementById(id)?.removeAttribute("hidden");
}

offer("print", () => window.print());
offer("copy", async () => {
  const codes = Array.from(document.querySelectorAll("#codes li"), (item) => `${item.textContent}\n`);
  try {
    await navigator.clipboard.writeText(codes.join(""));
    say("status", "The codes are copied.");
  } catch {
    say("status", "The browser did not allow that. Select the codes and copy them.");
  }
});
