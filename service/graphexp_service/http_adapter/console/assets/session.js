// Keeps what a session has shown, and the token that began it, from being seen after it has ended.

const signInForm = document.querySelector("form.sign-in");

if (signInForm || document.querySelector("form.session")) {
  // Back and Forward may show a page from memory, even one that was sent with `no-store`.
  addEventListener("pagehide", (event) => {
    signInForm?.reset();
    if (event.persisted) conceal();
  });
  addEventListener("pageshow", (event) => {
    if (event.persisted) location.reload();
  });

  // A tab that is asked to sign in tells the others, which then ask the service for themselves.
  const otherTabs = new BroadcastChannel("session");
  addEventListener("pagehide", () => otherTabs.close());
  if (signInForm) {
    otherTabs.postMessage("ended");
  } else {
    otherTabs.addEventListener("message", () => {
      conceal();
      location.replace(location.pathname + location.search); // A reload could send a form again.
    });
  }
}

/** The page keeps its layout, so that it is scrolled to the same place once it is loaded again. */
function conceal() {
  document.body.style.opacity = "0";
  document.body.inert = true;
}
