// Signing in does not leave the page, so a deep link is kept and the token stays out of the browser's history.

import { address, removeTokenFromAddress } from "./core/server.js";

const form = document.querySelector("form");
const problem = form.querySelector(".problem");

removeTokenFromAddress();

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const token = form.elements.token.value.trim();
  // A token is printable ASCII, and `fetch` would throw on a header that holds anything else.
  const headers = /^[ -~]+$/.test(token) ? { authorization: `Bearer ${token}` } : {};
  const response = await fetch(address("inspector/api/sign-in"), { method: "POST", headers }).catch(() => null);
  if (response?.ok) return location.reload();
  const refusal = response && response.status !== 401 && (await response.json().catch(() => null))?.error?.message;
  problem.textContent = refusal || (response ? "That is not the token." : "The server cannot be reached.");
  problem.hidden = false;
});

// A browser holds the cookie back when a link on another site leads here, but sends it from this page.
if ((await fetch("./")).ok) location.reload();
