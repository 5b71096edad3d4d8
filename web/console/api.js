// Talks to the role that served the page, with the token from the link.

import { badge, html, show } from "./dom.js";

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

function takeToken() {
  const token = location.hash.match(/^#token=(.+)/)?.[1];
  if (!token) return false;
  sessionStorage.setItem("token", token);
  history.replaceState(null, "", location.pathname);
  return true;
}
takeToken();
addEventListener("hashchange", () => takeToken() && location.reload());

function askForToken() {
  if (document.querySelector(".sign-in")) return;
  const field = html("input", { type: "password", required: "", pattern: "[!-~]+", autocomplete: "off" });
  const onsubmit = (event) => {
    event.preventDefault();
    sessionStorage.setItem("token", field.value);
    location.reload();
  };
  const help = "Open the link that dssp up, dssp demo, dssp scheduler console or dssp gateway console prints, or paste the token.";
  const form = html("form", { onsubmit }, html("label", { class: "grow" }, "Token", field), html("button", { class: "primary" }, "Open"));
  document.querySelector("main").hidden = true;
  document.body.append(html("section", { class: "sign-in" }, html("h2", {}, "This console needs its token"), html("p", { class: "quiet" }, help), form));
}

/** @param {string} path @param {RequestInit} options */
async function send(path, options = {}) {
  const response = await fetch(path, { ...options, headers: { Authorization: `Bearer ${sessionStorage.getItem("token")}` } });
  if (response.status === 401) askForToken();
  if (!response.ok) throw new Error((await response.json().catch(() => null))?.error?.message ?? `HTTP ${response.status}`);
  return response;
}

/** @param {string} path @param {string} [method] @param {object} [body] @param {AbortSignal} [signal] */
export const call = async (path, method, body, signal) =>
  (await send(path, { method, body: body && JSON.stringify(body), signal })).json();

/** Runs `refresh` again and again. While it fails, the page says that what it shows is old. */
export async function keepFresh(ms, refresh) {
  while (!document.querySelector(".sign-in")) {
    try {
      await refresh();
    } catch (error) {
      show("link", badge(`Out of date: ${error.message}`, "bad"));
    }
    await pause(ms);
  }
}

/** Gives each server-sent event's data to `heard`. A browser's own EventSource cannot send a token. */
export async function follow(path, heard, broken) {
  for (let told = false; !document.querySelector(".sign-in"); ) {
    let why = "the scheduler closed it";
    try {
      const reader = (await send(path)).body.pipeThrough(new TextDecoderStream()).getReader();
      told = false;
      for (let rest = "", piece; !(piece = await reader.read()).done; ) {
        const lines = piece.value.split("\n");
        lines[0] = rest + lines[0];
        rest = lines.pop();
        for (const line of lines) if (line.startsWith("data: ")) heard(JSON.parse(line.slice(6)));
      }
    } catch (error) {
      why = error.message;
    }
    if (!told) broken(why);
    told = true;
    await pause(2000);
  }
}
