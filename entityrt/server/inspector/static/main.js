import { directory, learn } from "./core/directory.js";
import { h, patch } from "./core/dom.js";
import { drawWith, redraw } from "./core/frames.js";
import { connection, listen } from "./core/live.js";
import { place } from "./core/place.js";
import { forgetUnused, invalidate } from "./core/queries.js";
import { address, call, removeTokenFromAddress, session } from "./core/server.js";
import { overlays, notify } from "./views/dialogs.js";
import { iconButton } from "./views/icons.js";
import { pressShortcut, showShortcuts } from "./views/keys.js";
import { overview } from "./views/overview.js";
import { isQuestionsPage, questionsPage } from "./views/questions.js";
import { sourcePage } from "./views/source.js";
import { sidebar } from "./views/tree.js";

const THEME = "entityrt-theme";
const AGEING_INTERVAL = 30_000;

const root = document.documentElement;

function switchTheme() {
  const isDark = root.dataset.theme
    ? root.dataset.theme === "dark"
    : matchMedia("(prefers-color-scheme: dark)").matches;
  root.dataset.theme = isDark ? "light" : "dark";
  localStorage.setItem(THEME, root.dataset.theme);
}

const signOut = () => call("sign-out", {}).then(() => location.reload(), notify);

const signInAgain = () =>
  h(
    ".refused",
    { role: "alert" },
    h("p", "The server no longer accepts your token or sign-in, so this page is out of date."),
    h("button.primary", { onclick: () => location.reload() }, "Sign in again"),
  );

const masthead = () =>
  h(
    "header.masthead",
    h(
      "a.brand",
      { href: "#", title: "Overview", "data-key": "o" },
      h("img", { src: address("inspector/static/logo.svg").href, alt: "" }),
      "entityrt",
    ),
    h(
      "span.connection",
      { role: "status", "data-live": connection.live, hidden: connection.live === null },
      connection.live ? "Live" : "Offline",
    ),
    iconButton("theme", "Light or dark", { onclick: switchTheme, "data-key": "t" }),
    iconButton("keys", "Keyboard shortcuts", { onclick: showShortcuts, "data-key": "?" }),
    directory.isSignedIn && iconButton("leave", "Sign out", { onclick: signOut }),
  );

removeTokenFromAddress();
root.dataset.theme = localStorage.getItem(THEME) ?? "";
addEventListener("keydown", pressShortcut);
addEventListener("resize", redraw);
setInterval(redraw, AGEING_INTERVAL);

listen((streams) => {
  learn(streams);
  invalidate(streams);
});

drawWith(() => {
  document.title = `${place.source || (isQuestionsPage() ? "Questions" : "Overview")} · entityrt`;
  const page = place.source ? sourcePage(place.source) : isQuestionsPage() ? questionsPage() : overview();
  patch(document.body, [masthead(), sidebar(), page, overlays(), session.isRefused && signInAgain()]);
  forgetUnused();
});
