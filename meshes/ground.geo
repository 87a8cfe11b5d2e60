// A section through sand, clay and gravel, with a leaking pit at the top. Lengths in m.
// To write ground.msh: gmsh -2 ground.geo
DefineConstant[size = 0.45];

west[] = {0, -3, -5, -12};
east[] = {0, -5, -8, -12};
For i In {0:3}
  Point(1 + i) = {0, west[i], 0, size};
  Point(5 + i) = {30, east[i], 0, size};
EndFor
Point(9) = {4, 0, 0, size};
Point(10) = {8, 0, 0, size};
For i In {1:3}
  Line(i) = {i, i + 1};
  Line(10 + i) = {4 + i, 5 + i};
  Line(20 + i) = {i + 1, i + 5};
EndFor
Line(31) = {1, 9};
Line(32) = {9, 10};
Line(33) = {10, 5};
Curve Loop(1) = {1, 21, -11, -33, -32, -31};
Curve Loop(2) = {2, 22, -12, -21};
Curve Loop(3) = {3, 23, -13, -22};
For i In {1:3}
  Plane Surface(i) = {i};
EndFor

Physical Surface("sand", 1) = {1};
Physical Surface("clay", 2) = {2};
Physical Surface("gravel", 3) = {3};
Physical Curve("pit", 4) = {32};
Physical Curve("surface", 5) = {31, 33};
Physical Curve("bottom", 6) = {23};
