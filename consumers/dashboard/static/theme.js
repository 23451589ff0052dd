// Light or dark: the system's choice, until the reader makes another.

import { redrawAll } from "./charts.js";
import { byId, write } from "./dom.js";

const KEY = "koopstream-theme";
const system = matchMedia("(prefers-color-scheme: dark)");
const systemTheme = () => (system.matches ? "dark" : "light");

function storage() {
  try {
    return localStorage;
  } catch {
    return null; // the browser blocks site data
  }
}

function apply(theme) {
  document.documentElement.dataset.theme = theme;
  write(byId("theme"), theme === "dark" ? "Light theme" : "Dark theme");
  redrawAll();
}

export function startTheme() {
  const follow = () => apply(storage()?.getItem(KEY) ?? systemTheme());
  system.addEventListener("change", follow);
  byId("theme").addEventListener("click", () => {
    const theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
    if (theme === systemTheme()) storage()?.removeItem(KEY);
    else storage()?.setItem(KEY, theme);
    apply(theme);
  });
  follow();
}
