// The page's files are imported as text. They are type-checked for the browser, by page/tsconfig.json.
declare module "*.js" {
  const text: string;
  export default text;
}

declare module "*.css" {
  const text: string;
  export default text;
}
